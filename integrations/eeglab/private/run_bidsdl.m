function [output, messages] = run_bidsdl(words)
% Run bidsdl with these arguments. Return what it printed, and its notes and warnings, which are also shown.
%
% The shell always gets the same line. The arguments are in a file, and the paths of the program and of the files
% are in environment variables. So nothing that a user wrote is quoted for a shell, or read by one.

program = find_bidsdl(false);
[folder, cleanup] = temporary_folder(); %#ok<ASGLU>
write_text(fullfile(folder, 'arguments.json'), jsonencode(words));

settings = [{'BIDSDL_PROGRAM', program; 'BIDSDL_FOLDER', folder}; library_paths_without_matlab()];
before = [settings(:, 1), cellfun(@getenv, settings(:, 1), 'UniformOutput', false)];
restore = onCleanup(@() set_environment(before));
set_environment(settings);
[status, shell_output] = system(shell_line());

output = read_text(fullfile(folder, 'output.txt'));
messages = strtrim([read_text(fullfile(folder, 'messages.txt')), shell_output]);
problem = '';
if status ~= 0 && status ~= 3  % 3 means that the store was written, and a warning names the recordings that failed.
    [messages, problem] = split_off_error(messages, program, status);
end
if ~isempty(messages)
    fprintf('%s\n', messages);
end
if ~isempty(problem)
    error('bidsdl:failed', '%s', problem);
end
end

function line = shell_line()
if ispc()
    % cmd.exe removes the outer quotes of a line that starts with one, so this line does not.
    line = ['set PYTHONIOENCODING=utf-8&& "%BIDSDL_PROGRAM%" "@%BIDSDL_FOLDER%\arguments.json" <NUL ' ...
        '>"%BIDSDL_FOLDER%\output.txt" 2>"%BIDSDL_FOLDER%\messages.txt"'];
else
    % MATLAB uses the user's own shell, which may be tcsh or fish.
    line = ['/bin/sh -c ''PYTHONIOENCODING=utf-8 "$BIDSDL_PROGRAM" "@$BIDSDL_FOLDER/arguments.json" </dev/null ' ...
        '>"$BIDSDL_FOLDER/output.txt" 2>"$BIDSDL_FOLDER/messages.txt"'''];
end
end

function settings = library_paths_without_matlab()
% MATLAB puts its own, older C++ and HDF5 libraries first in these paths, which breaks Python's packages.
settings = cell(0, 2);
if ~exist(fullfile(matlabroot(), 'toolbox'), 'dir')
    return  % Octave's root is a folder such as /usr, whose libraries are the system's.
end
prefix = [matlabroot() filesep()];
for name = {'LD_LIBRARY_PATH', 'DYLD_LIBRARY_PATH', 'DYLD_FRAMEWORK_PATH'}
    folders = strsplit(getenv(name{1}), pathsep());
    is_matlabs = strncmp(folders, prefix, numel(prefix));
    if any(is_matlabs)
        settings(end + 1, :) = {name{1}, strjoin(folders(~is_matlabs), pathsep())}; %#ok<AGROW>
    end
end
end

function set_environment(settings)
for k = 1:size(settings, 1)
    setenv(settings{k, 1}, settings{k, 2});
end
end

function [messages, problem] = split_off_error(messages, program, status)
start = strfind([char(10) messages], [char(10) 'Error: ']);
if status == 2 && ~isempty(start)
    problem = messages(start(1) + numel('Error: '):end);
    messages = strtrim(messages(1:start(1) - 1));
else
    problem = strtrim(sprintf('%s stopped with exit status %d.\n%s', program, status, messages));
    messages = '';
end
end

function write_text(path, text)
file = fopen(path, 'w');
if file < 0
    error('bidsdl:failed', 'Cannot write the temporary file %s.', path);
end
fwrite(file, unicode2native(text, 'UTF-8'));
fclose(file);
end

function text = read_text(path)
text = '';
file = fopen(path, 'r');
if file >= 0
    bytes = fread(file, [1, Inf], '*uint8');
    fclose(file);
    if ~isempty(bytes)
        text = strrep(native2unicode(bytes, 'UTF-8'), char([13 10]), char(10));
    end
end
end
