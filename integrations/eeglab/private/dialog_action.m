function dialog_action(fig, status, action)
% Call ACTION(controls) while a dialog shows STATUS. The dialog then shows the lines that it returns, or its error.

controls = guihandles(fig);
buttons = findobj(fig, 'style', 'pushbutton');
set(controls.message, 'string', {status}, 'foregroundcolor', 'black');
set(buttons, 'enable', 'off');
restore = onCleanup(@() set(buttons(ishghandle(buttons)), 'enable', 'on'));
drawnow();
color = 'black';
try
    lines = action(controls);
catch problem
    lines = {problem.message};
    color = [0.7, 0, 0];
end
if ishghandle(fig)
    set(controls.message, 'string', strsplit(strjoin(lines, char(10)), char(10)), 'foregroundcolor', color);
end
end
