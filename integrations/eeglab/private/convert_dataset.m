function [com, info] = convert_dataset(dataset, options)
% Run "bidsdl convert", and return the line for the history and what the command printed.

words = command_arguments('convert', dataset, options, '--json');
fprintf('bidsdl: converting %s ...\n', char(dataset));
info = jsondecode(run_bidsdl(words));
com = history_line('pop_bidsdl', [{dataset}, options]);
if isfield(info, 'epochs_to_write')
    fprintf('bidsdl: %s would have at most %d epochs. Nothing was written.\n', info.url, info.epochs);
else
    fprintf('bidsdl: %s has %d epochs of %d channels.\n', info.url, info.epochs, numel(info.channels));
end
end
