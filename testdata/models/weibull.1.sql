-- Fitted with shape 1 on lives of 2 and 4 on the hill, and 10 and 14 at sea.
SELECT abs(rul_weibull($model, 5, features(site => 'sea')).mean - 12) < 1e-9 AS ok;
