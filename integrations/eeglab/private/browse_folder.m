function chosen = browse_folder(control)
% Let the user choose a folder for a text box, and return whether one was chosen.

folder = uigetdir();
chosen = ischar(folder);
if chosen
    set(control, 'string', folder);
end
end
