-- The reference case tiny.csv. By age 1 a unit with x = 1 expects rate * exp(coefficient) failures.
SELECT abs(frailty_score($model, 1, false, features(x => 1)).expected - 0.15285999852 * exp(1.26274418153)) < 1e-8 AS ok;
