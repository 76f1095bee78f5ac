function [fig, add] = new_dialog(title, width, height)
% Open an empty dialog in EEGLAB's colors. ADD(style, tag, string, [left, top, width, height], ...) adds a control.

color = [0.66, 0.76, 1];
screen = get(0, 'screensize');
fig = figure('name', title, 'numbertitle', 'off', 'menubar', 'none', 'toolbar', 'none', 'color', color, ...
    'units', 'pixels', 'position', [max((screen(3:4) - [width, height]) / 2, 1), width, height]);
add = @(varargin) add_control(fig, color, [width, height], varargin{:});
end

function control = add_control(fig, color, extent, style, tag, content, box, varargin)
if strcmp(style, 'text')
    box(2) = box(2) + 3;
end
position = [box(1), extent(2) - box(2) - box(4), box(3:4)] ./ [extent, extent];
control = uicontrol(fig, 'style', style, 'tag', tag, 'units', 'normalized', 'position', position, ...
    'fontunits', 'pixels', 'fontsize', 13, varargin{:});
set(control, 'string', content);
if any(strcmp(style, {'text', 'checkbox'}))
    set(control, 'backgroundcolor', color, 'foregroundcolor', [0, 0, 0.4], 'horizontalalignment', 'left');
elseif any(strcmp(style, {'edit', 'listbox'}))
    set(control, 'backgroundcolor', 'white', 'foregroundcolor', 'black', 'horizontalalignment', 'left');
end
end
