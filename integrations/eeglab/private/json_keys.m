function names = json_keys(text, field)
% Return the keys of one top-level object of a JSON text. JSONDECODE would turn "Eyes-closed" into "Eyes_closed".

tokens = regexp(text, '"[^"\\]*(\\.[^"\\]*)*"|[{}:]', 'match');
depth = cumsum(strcmp(tokens, '{') - strcmp(tokens, '}'));
is_key = [strcmp(tokens(2:end), ':'), false];
start = find(is_key & depth == 1 & strcmp(tokens, ['"' field '"']), 1);
names = {};
if ~isempty(start)
    stop = start + 1 + find(depth(start + 2:end) == 1, 1);
    inside = start:stop;
    names = cellfun(@jsondecode, tokens(inside(is_key(inside) & depth(inside) == 2)), 'UniformOutput', false);
end
end
