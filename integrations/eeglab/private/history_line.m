function line = history_line(name, inputs)
% Return one line of code that calls a function with these inputs.

line = [name '(' as_list(plain_text(inputs)) ');'];
end

function code = as_list(values)
code = strjoin(cellfun(@as_code, values(:)', 'UniformOutput', false), ', ');
end

function code = as_code(value)
if iscell(value)
    code = ['{' as_list(value) '}'];
elseif ischar(value)
    code = ['''' strrep(value, '''', '''''') ''''];
    % A quoted text cannot hold a line break.
    for control = unique(double(value(double(value) < 32)))
        code = strrep(code, char(control), sprintf(''' char(%d) ''', control));
    end
    if any(double(value) < 32)
        code = ['[' code ']'];
    end
elseif islogical(value)
    code = mat2str(value);
elseif isscalar(value)
    code = number_text(value);
else
    code = ['[' as_list(num2cell(value)) ']'];
end
end
