function lines = control_lines(control)
% Return the non-empty lines of a text box. It gives a matrix, a cell array or one text, depending on the program.

content = cellstr(get(control, 'string'));
lines = strtrim(strsplit(strjoin(content(:)', char(10)), char(10)));
lines = lines(~cellfun(@isempty, lines));
end
