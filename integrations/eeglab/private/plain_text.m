function value = plain_text(value)
% Convert MATLAB's strings, which Octave lacks, to characters and cell arrays. Other values stay as they are.

if iscell(value)
    value = cellfun(@plain_text, value, 'UniformOutput', false);
elseif isa(value, 'string') && isscalar(value)
    value = char(value);
elseif isa(value, 'string')
    value = cellstr(value);
end
end
