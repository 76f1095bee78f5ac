% POP_LOADBIDSDL  Load a store of bidsdl, or a part of it, as an epoched dataset.
%
% Usage:
%   EEG = pop_loadbidsdl;        % open the dialog
%   [EEG, com] = pop_loadbidsdl(store, 'name', value, ...);
%
% Inputs:
%   store      - Folder or URL of a store.
%
% Options:
%   'split'    - 'train', 'val' or 'test'. By default all epochs are loaded.
%   'where'    - Filter on the store's index, such as 'subject=01', or a cell array of filters.
%   'storage_option' - Option for the file system of a URL, such as 'profile=lab', or a cell array of them.
%
% Outputs:
%   EEG        - The epochs in microvolts, with their channel locations. Each epoch has one event, whose type is
%                the label, and whose other fields are the columns of the index.
%   com        - The line for EEGLAB's history. Empty if the dialog was cancelled.
%
% Example:
%   EEG = pop_loadbidsdl('made', 'split', 'train', 'where', 'label=closed');
%
% See also POP_BIDSDL.

function [EEG, com] = pop_loadbidsdl(store, varargin)
if nargin < 1
    [EEG, com] = load_dialog();
else
    [EEG, com] = load_store(store, varargin);
end
end
