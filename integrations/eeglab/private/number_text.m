function text = number_text(number)
% Write a number with as few digits as give the same number back.

for digits = 15:17
    text = sprintf('%.*g', digits, number);
    if str2double(text) == double(number)
        return
    end
end
end
