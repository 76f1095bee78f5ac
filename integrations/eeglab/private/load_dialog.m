function [EEG, com] = load_dialog()
% Show the dialog of POP_LOADBIDSDL, and return its outputs.

find_bidsdl(true);
[fig, add] = new_dialog('Load epochs from a store -- pop_loadbidsdl()', 560, 290);
add('text', '', 'Store', [15, 15, 110, 24]);
store = add('edit', 'store', '', [130, 15, 325, 24], 'tooltipstring', 'A folder, or a URL such as s3://lab/rest.');
add('pushbutton', 'browse', 'Browse', [465, 15, 80, 24], 'callback', @(~, ~) browse_folder(store));
add('text', '', 'Split', [15, 49, 110, 24]);
add('popupmenu', 'split', {'all', 'train', 'val', 'test'}, [130, 49, 120, 24]);
add('text', '', 'Filters', [15, 83, 110, 24]);
add('edit', 'where', '', [130, 83, 415, 60], 'max', 2);
add('edit', 'message', {'Filters are optional. Write one on each line, such as subject=01 or age>10.'}, ...
    [15, 155, 530, 83], 'max', 2, 'enable', 'inactive');
add('pushbutton', 'help', 'Help', [15, 250, 80, 28], 'callback', 'pophelp(''pop_loadbidsdl'');');
add('pushbutton', 'cancel', 'Cancel', [375, 250, 80, 28], 'callback', @(~, ~) close(fig));
add('pushbutton', 'load', 'Load', [465, 250, 80, 28], 'callback', @(~, ~) dialog_action(fig, 'Loading ...', @load_part));

result = wait_for_result(fig, {[], ''});
[EEG, com] = result{:};
end

function lines = load_part(controls)
options = {};
if get(controls.split, 'value') > 1
    splits = get(controls.split, 'string');
    options = {'split', splits{get(controls.split, 'value')}};
end
if ~isempty(control_lines(controls.where))
    options = [options, {'where', control_lines(controls.where)}];
end
[EEG, com] = load_store(get(controls.store, 'string'), options);
set(get(controls.load, 'parent'), 'userdata', {EEG, com});
lines = {'Done.'};
end
