% EEGPLUGIN_BIDSDL  Add the menu File > bidsdl to EEGLAB, which calls this function when it starts.
%
% See also POP_BIDSDL, POP_LOADBIDSDL.

function vers = eegplugin_bidsdl(fig, trystrs, catchstrs)
vers = 'bidsdl0.1.0';

% EEGLAB's own endings for a callback call CONTAINS, which older versions of Octave lack.
show_error = 'catch, eeglab_error; end;';
convert = [trystrs.no_check 'LASTCOM = pop_bidsdl; eegh(LASTCOM);' show_error];
load_store = [trystrs.no_check '[EEGTMP, LASTCOM] = pop_loadbidsdl;' ...
    'if ~isempty(LASTCOM), eegh(LASTCOM); EEG = eeg_hist(EEGTMP, LASTCOM); clear EEGTMP;' ...
    'LASTCOM = ''[ALLEEG, EEG, CURRENTSET] = eeg_store(ALLEEG, EEG, 0);''; eval(LASTCOM); eegh(LASTCOM);' ...
    'eeglab redraw; end; clear EEGTMP;' show_error];

file_menu = get(findobj(fig, 'tag', 'export'), 'parent');
submenu = uimenu(file_menu, 'label', 'bidsdl', 'userdata', 'study:on', ...
    'position', get(findobj(fig, 'tag', 'export'), 'position') + 1);
uimenu(submenu, 'label', 'Convert a BIDS dataset for deep learning', 'callback', convert, 'userdata', 'study:on');
% As with EEGLAB's other imports, this entry is disabled while a STUDY is open.
uimenu(submenu, 'label', 'Load epochs from a store', 'callback', load_store);
end
