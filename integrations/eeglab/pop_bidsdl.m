% POP_BIDSDL  Convert a BIDS dataset to a store of epochs for deep learning.
%
% Usage:
%   pop_bidsdl;                  % open the dialog
%   pop_bidsdl(dataset);         % open the dialog on this dataset
%   [com, info] = pop_bidsdl(dataset, 'name', value, ...);
%
% Inputs:
%   dataset    - Folder or URL of a BIDS dataset, or a STUDY that lies in one. [] stands for the open STUDY.
%
% Options are the flags of "bidsdl convert", without the dashes. The usual ones are:
%   'hed'      - HED query that selects a class, or a cell array of queries. 'LABEL=QUERY' names the class.
%   'label'    - Column to take the labels from.
%   'where'    - Filter such as 'age>10', or a cell array of filters.
%   'pipeline' - Name of a preset, or a pipeline file.
%   'tmin', 'tmax', 'baseline' - Cut one epoch around each event. Times are in seconds.
%   'format'   - 'zarr' (default) or 'webdataset'.
%   'output'   - Folder or s3:// URL of the store.
%   'overwrite' - 'on' replaces a store that was made with other settings.
%
% Outputs:
%   com        - The line for EEGLAB's history, which repeats the conversion. Empty if the dialog was cancelled.
%   info       - What "bidsdl convert --json" prints, as a struct.
%
% Example:
%   pop_bidsdl('ds', 'hed', {'open=Eyes-open', 'closed=Eyes-closed'}, 'output', 'made');
%
% See also POP_LOADBIDSDL.

function [com, info] = pop_bidsdl(dataset, varargin)
if nargin < 1
    dataset = [];
end
if isstruct(dataset) || isempty(dataset)
    dataset = study_dataset(dataset);
end
if nargin < 2
    [com, info] = convert_dialog(char(dataset));
elseif isempty(dataset)
    error('bidsdl:input', 'No dataset is given, and no saved STUDY is open. Give the folder of a BIDS dataset.');
else
    [com, info] = convert_dataset(dataset, varargin);
end
end
