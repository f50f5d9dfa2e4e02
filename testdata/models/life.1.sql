-- A lognormal fit to lives of 1 and exp(2) has mu = 1 and sigma = 1.
SELECT abs(rul_life($model, 0).mean - exp(1.5)) < 1e-8 AND abs(b_life($model, 0.5).estimate - exp(1.0)) < 1e-8 AS ok;
