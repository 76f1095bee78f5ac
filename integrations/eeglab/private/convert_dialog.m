function [com, info] = convert_dialog(dataset)
% Show the dialog of POP_BIDSDL, and return its outputs.

find_bidsdl(true);
presets = {'default', 'clean', 'common', 'erp', 'motor-imagery', 'own-channels', 'resting', 'sleep'};
[fig, add] = new_dialog('Convert a BIDS dataset -- pop_bidsdl()', 660, 500);
inspect_now = @(~, ~) dialog_action(fig, 'Reading the dataset ...', @inspect_dataset);

add('text', '', 'BIDS dataset', [15, 15, 110, 24]);
add('edit', 'dataset', dataset, [130, 15, 425, 24], 'callback', @(~, ~) inspect_if_changed(fig, inspect_now));
add('pushbutton', 'browse_dataset', 'Browse', [565, 15, 80, 24], 'callback', @(~, ~) browse_dataset(fig, inspect_now));

add('text', '', 'HED tags in the dataset (choose one or more)', [15, 50, 320, 20]);
add('listbox', 'tags', {}, [15, 74, 310, 120], 'max', 2, 'value', [], 'callback', @(~, ~) copy_tags(fig));
add('text', '', 'Classes (a HED query on each line)', [335, 50, 310, 20]);
add('edit', 'hed', '', [335, 74, 310, 120], 'max', 2);

add('text', '', 'Label column', [15, 208, 110, 24]);
add('edit', 'label', '', [130, 208, 195, 24], 'tooltipstring', 'Optional: take the labels from this column.');
add('text', '', 'Around events (s)', [335, 208, 130, 24]);
add('edit', 'tmin', '', [470, 208, 70, 24], 'tooltipstring', 'Optional: the start of an epoch, such as -0.2.');
add('text', '', 'to', [550, 208, 20, 24]);
add('edit', 'tmax', '', [575, 208, 70, 24], 'tooltipstring', 'Optional: the end of an epoch, such as 0.8.');
add('text', '', 'Preset', [15, 242, 110, 24]);
add('popupmenu', 'pipeline', presets, [130, 242, 195, 24]);
add('text', '', 'Format', [335, 242, 130, 24]);
add('popupmenu', 'format', {'zarr', 'webdataset'}, [470, 242, 175, 24]);
add('text', '', 'Output', [15, 276, 110, 24]);
output = add('edit', 'output', '', [130, 276, 425, 24], 'tooltipstring', 'A folder, or a URL such as s3://lab/rest.');
add('pushbutton', 'browse_output', 'Browse', [565, 276, 80, 24], 'callback', @(~, ~) browse_folder(output));
add('checkbox', 'overwrite', 'Replace a store that was made with other settings', [130, 305, 515, 24]);

add('edit', 'message', {'Choose a dataset.'}, [15, 338, 630, 110], 'max', 2, 'enable', 'inactive');
add('pushbutton', 'help', 'Help', [15, 460, 80, 28], 'callback', 'pophelp(''pop_bidsdl'');');
add('pushbutton', 'preview', 'Preview', [385, 460, 80, 28], ...
    'callback', @(~, ~) dialog_action(fig, 'Selecting ...', @preview));
add('pushbutton', 'cancel', 'Cancel', [475, 460, 80, 28], 'callback', @(~, ~) close(fig));
add('pushbutton', 'convert', 'Convert', [565, 460, 80, 28], ...
    'callback', @(~, ~) dialog_action(fig, 'Converting. A large dataset takes a while ...', @convert));

inspect_if_changed(fig, inspect_now);
result = wait_for_result(fig, {'', []});
[com, info] = result{:};
end

function browse_dataset(fig, inspect_now)
if browse_folder(findobj(fig, 'tag', 'dataset'))
    inspect_now();
end
end

function inspect_if_changed(fig, inspect_now)
box = findobj(fig, 'tag', 'dataset');
if ~isempty(get(box, 'string')) && ~isequal(get(box, 'string'), get(box, 'userdata'))
    inspect_now();
end
end

function lines = inspect_dataset(controls)
dataset = get(controls.dataset, 'string');
set(controls.dataset, 'userdata', dataset);
set(controls.tags, 'value', [], 'string', {}, 'userdata', {});
[text, messages] = run_bidsdl(command_arguments('inspect', dataset, {}, '--json'));
report = jsondecode(text);
stated = [json_keys(text, 'tags'), json_keys(text, 'definitions')];
inferred = json_keys(text, 'inferred_tags');
shown = [stated, cellfun(@(tag) [tag ' (inferred)'], inferred, 'UniformOutput', false)];
set(controls.tags, 'string', shown, 'value', [], 'userdata', [stated, inferred]);
advice = 'Choose the tags of your classes, and press Preview.';
if isempty(shown)
    advice = ['The dataset has no HED tags. Name a label column, or label by task. Its columns are: ' ...
        strjoin([{'task'}, json_keys(text, 'event_values'), json_keys(text, 'participant_columns')], ', ') '.'];
end
lines = {sprintf('Subjects: %d. Recordings: %d.', report.subjects, report.recordings), advice, messages};
end

function copy_tags(fig)
controls = guihandles(fig);
tags = get(controls.tags, 'userdata');
if ~isempty(tags)
    set(controls.hed, 'string', tags(get(controls.tags, 'value')));
end
end

function options = selection_options(controls)
options = {};
queries = control_lines(controls.hed);
if ~isempty(queries)
    options = {'hed', queries};
end
for name = {'label', 'tmin', 'tmax'}
    value = strtrim(get(controls.(name{1}), 'string'));
    if ~isempty(value)
        options = [options, name, {value}]; %#ok<AGROW>
    end
end
if get(controls.pipeline, 'value') > 1
    options = [options, {'pipeline', choice(controls.pipeline)}];
end
end

function text = choice(menu)
choices = get(menu, 'string');
text = choices{get(menu, 'value')};
end

function lines = preview(controls)
words = command_arguments('select', get(controls.dataset, 'string'), selection_options(controls), '--json');
[text, messages] = run_bidsdl(words);
segments = jsondecode(text);
lines = {'Nothing is selected.'};
if ~isempty(segments)
    labels = unique({segments.label}, 'stable');
    lines = cellfun(@(label) class_line(segments(strcmp({segments.label}, label))), labels, 'UniformOutput', false);
end
lines = [lines(:)', {messages}];
end

function line = class_line(segments)
line = sprintf('%s: up to %d epochs, from %d segments of %d subjects', ...
    segments(1).label, sum([segments.epochs]), numel(segments), numel(unique({segments.subject})));
end

function lines = convert(controls)
options = [selection_options(controls), {'format', choice(controls.format)}];
if ~isempty(get(controls.output, 'string'))
    options = [options, {'output', get(controls.output, 'string')}];
end
if get(controls.overwrite, 'value')
    options = [options, {'overwrite', 'on'}];
end
[com, info] = convert_dataset(get(controls.dataset, 'string'), options);
set(get(controls.convert, 'parent'), 'userdata', {com, info});
lines = {'Done.'};
end
