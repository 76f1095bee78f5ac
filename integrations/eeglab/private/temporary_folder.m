function [folder, cleanup] = temporary_folder()
% Make a folder that is deleted, with its content, when CLEANUP is cleared.

folder = tempname();
if isunix() && exist('umask', 'builtin')
    % The arguments may hold credentials, and the epochs are not for other users of this machine either.
    usual = umask(77);
    restore = onCleanup(@() umask(usual));
end
[made, message] = mkdir(folder);
if ~made
    error('bidsdl:failed', 'Cannot make the temporary folder %s: %s', folder, message);
end
if isunix() && ~exist('umask', 'builtin')
    fileattrib(folder, '-x', 'g');
    fileattrib(folder, '-x', 'o');
end
cleanup = onCleanup(@() remove_folder(folder));
end

function remove_folder(folder)
if exist('OCTAVE_VERSION', 'builtin')
    confirm_recursive_rmdir(false, 'local');
end
[~] = rmdir(folder, 's');
end
