function result = wait_for_result(fig, cancelled)
% Wait until a dialog is closed, or puts its result in its user data. Return that result, or else CANCELLED.

result = cancelled;
if ishghandle(fig)
    waitfor(fig, 'userdata');
end
if ishghandle(fig)
    result = get(fig, 'userdata');
    delete(fig);
end
end
