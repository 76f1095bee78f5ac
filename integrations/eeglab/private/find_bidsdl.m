function program = find_bidsdl(may_ask)
% Return the path of the program bidsdl: the one that was chosen earlier, or the first on the PATH.
%
% If there is none, a dialog may ask for it, and the answer is kept. A script gets an error, so that it never waits.

name = 'bidsdl';
if ispc()
    name = 'bidsdl.exe';
end
folders = strsplit(strrep(getenv('PATH'), '"', ''), pathsep());
candidates = cellfun(@(folder) fullfile(folder, name), folders(~cellfun(@isempty, folders)), 'UniformOutput', false);
if ispref('bidsdl', 'program')
    candidates = [{char(getpref('bidsdl', 'program'))}, candidates];
end
found = candidates(cellfun(@isfile, candidates));
if ~isempty(found)
    program = found{1};
    return
end

advice = sprintf(['The program %s is not on the PATH. To install it, run "python -m pip install ." in a clone of ' ...
    'bidsdl, with Python 3.11 or later.'], name);
if may_ask && strcmp(questdlg({advice, '', 'If it is installed, show where it is. You are asked only once.'}, ...
        'bidsdl', 'Locate', 'Cancel', 'Locate'), 'Locate')
    [file, folder] = uigetfile('*', ['Locate ' name]);
    if ischar(file) && strcmpi(file, name)
        program = fullfile(folder, file);
        setpref('bidsdl', 'program', program);
        return
    end
end
error('bidsdl:missing', '%s If it is installed, say where: setpref(''bidsdl'', ''program'', ''%s'')', ...
    advice, fullfile('FOLDER', name));
end
