function words = command_arguments(command, source, options, varargin)
% Return the arguments of a command, given its dataset or store, its options as name-value pairs, and further flags.
%
% A value is joined to its flag, and the source comes after "--", so that neither is mistaken for a flag.

if mod(numel(options), 2) ~= 0
    error('bidsdl:input', 'Options come in pairs of a name and a value, such as ''hed'', ''Eyes-closed''.');
end
source = plain_text(source);
if ~is_text(source)
    error('bidsdl:input', 'The first argument must be a folder or a URL, as text.');
end
words = {command};
for k = 1:2:numel(options)
    name = plain_text(options{k});
    if ~is_text(name) || isempty(regexp(name, '^[A-Za-z][\w-]*$', 'once'))
        error('bidsdl:input', 'Argument %d must be the name of an option, such as ''where''.', k + 1);
    end
    flag = regexprep(strrep(lower(name), '_', '-'), '-options$', '-option');
    words = [words, flag_words(flag, plain_text(options{k + 1}), name)]; %#ok<AGROW>
end
words = [words, varargin, {'--', source}];
end

function words = flag_words(flag, value, name)
words = {};
if isempty(value) && ~ischar(value)
    return
elseif any(strcmp(flag, {'overwrite', 'strict', 'dry-run', 'auto-annotate'}))
    if isequal(value, true) || isequal(value, 'on')
        words = {['--' flag]};
    elseif ~isequal(value, false) && ~isequal(value, 'off')
        error('bidsdl:input', 'The option ''%s'' must be ''on'', ''off'', true or false.', name);
    elseif strcmp(flag, 'auto-annotate')
        words = {'--no-auto-annotate'};
    end
elseif iscell(value) && strcmp(flag, 'participant-columns') && iscellstr(value)
    words = {['--' flag '=' strjoin(value(:)', ',')]};
elseif iscell(value)
    for k = 1:numel(value)
        words = [words, flag_words(flag, value{k}, name)]; %#ok<AGROW>
    end
elseif is_text(value)
    words = {['--' flag '=' value]};
elseif isnumeric(value) && isreal(value) && isvector(value)
    words = arrayfun(@number_text, value(:)', 'UniformOutput', false);
    words{1} = ['--' flag '=' words{1}];
else
    error('bidsdl:input', 'The option ''%s'' must be text, a number, or a cell array of these.', name);
end
end

function result = is_text(value)
result = ischar(value) && size(value, 1) <= 1;
end
