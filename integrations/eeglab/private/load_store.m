function [EEG, com] = load_store(store, options)
% Run "bidsdl export" into a temporary folder, and return the dataset and the line for the history.

[folder, cleanup] = temporary_folder(); %#ok<ASGLU>
file = fullfile(folder, 'epochs.set');
run_bidsdl(command_arguments('export', store, options, ['--output=' file]));
% POP_LOADSET would tie the dataset to the temporary file, and with some memory options leave the data there.
EEG = load(file, '-mat');
if exist('eeg_checkset', 'file')
    EEG = eeg_checkset(EEG);
end
com = ['EEG = ' history_line('pop_loadbidsdl', [{store}, options])];
end
