function dataset = study_dataset(study)
% Return the BIDS dataset in which a STUDY is saved, or else the STUDY's own folder. [] stands for the open STUDY.

global STUDY
if isempty(study)
    study = STUDY;
end
dataset = '';
if ~isfield(study, 'filepath') || isempty(study) || isempty(study.filepath)
    return
end
dataset = study.filepath;
% EEGLAB saves an imported dataset's STUDY under "derivatives", which may have a description of its own.
for stop = [fliplr(regexp(dataset, '[/\\]derivatives([/\\]|$)')) - 1, numel(dataset)]
    folder = dataset(1:stop);
    while ~isempty(folder)
        if isfile(fullfile(folder, 'dataset_description.json'))
            dataset = folder;
            return
        elseif strcmp(fileparts(folder), folder)
            break
        end
        folder = fileparts(folder);
    end
end
end
