-- The three frailty methods on 1,000 simulated fleets of 300 units, with 10 failures a unit and a gamma
-- frailty of variance 0.5. The classical model, which ignores frailty, is right on average, but its
-- standard errors are far too small, so its 95% intervals seldom cover the truth.
--
--   fleetlife -f queries/frailty_simulation.sql

CREATE TABLE fits AS
SELECT frailty_fit(unit, time, failed, features(x1, x2)) AS nonparametric,
       frailty_fit(unit, time, failed, features(x1, x2), method => 'gamma') AS gamma,
       frailty_fit(unit, time, failed, features(x1, x2), method => 'classical') AS classical
FROM simulate('frailty', lives => 300000)
GROUP BY (unit - 1) / 300;

CREATE VIEW estimates AS
SELECT * FROM expand((
  SELECT 1 AS place, 'nonparametric' AS method, model_summary(nonparametric) AS terms FROM fits
  UNION ALL SELECT 2, 'gamma', model_summary(gamma) FROM fits
  UNION ALL SELECT 3, 'classical', model_summary(classical) FROM fits));

CREATE VIEW truths AS
SELECT * FROM (VALUES (1, 'rate', 1.0), (2, 'shape', 1.3), (3, 'x1', 1.0), (4, 'x2', -1.0), (5, 'frailty_variance', 0.5))
  AS t(line, name, truth);

SELECT method, term, truth, avg(estimate) AS mean, stddev(estimate) AS deviation, avg(std_error) AS mean_std_error,
       avg(CAST(truth BETWEEN lower AND upper AS INT)) AS coverage
FROM estimates JOIN truths ON term = name
WHERE term <> 'frailty_variance' OR method = 'gamma'
GROUP BY place, method, line, term, truth
ORDER BY place, line;

-- The nonparametric estimators of the variance, before negative values are raised to 0.
SELECT estimator, avg(variance) AS mean, stddev(variance) AS deviation, avg(CAST(variance < 0 AS INT)) AS negative
FROM (SELECT estimator, model_param(nonparametric, 'variance.' || estimator) AS variance
      FROM fits, (VALUES ('spread'), ('moments'), ('factorial')) AS e(estimator))
GROUP BY estimator
ORDER BY estimator DESC;
