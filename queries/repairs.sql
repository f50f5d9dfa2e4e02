-- Two real event logs, with ages in days: valve seats of 41 diesel engines (Nelson and Doganaksoy) and
-- braking grids of 33 locomotives (Doganaksoy and Nelson), both as shipped with R's survival package.
--
--   fleetlife -t seats=valveSeat.csv -t braking=braking.csv -f queries/repairs.sql

-- The seats have one batch, so the fit says that this feature is constant there, and leaves it out.
CREATE VIEW repairs AS
SELECT 'valve seats' AS part, CAST(id AS INT) AS unit, time, status = 1 AS failed, false AS second_batch FROM seats
UNION ALL
SELECT 'braking grids', locomotive, day2, status = 1, batch = 2 FROM braking;

-- Do failures come more often with age?
SELECT * FROM expand((SELECT part, trend_test(unit, time, failed) FROM repairs GROUP BY part)) ORDER BY part;

-- How many replacements does a unit need in its first year?
SELECT part, mean, lower, upper
FROM expand((SELECT part, mean_cumulative(unit, time, failed) FROM repairs GROUP BY part))
WHERE time <= 365
QUALIFY row_number() OVER (PARTITION BY part ORDER BY time DESC) = 1
ORDER BY part;

-- Does the batch matter, and do units differ beyond it? With so few failures a unit, gamma is the method to use.
CREATE TABLE models AS
SELECT part, frailty_fit(unit, time, failed, features(second_batch), method => 'gamma') AS model
FROM repairs GROUP BY part;

SELECT * FROM expand((SELECT part, model_summary(model) FROM models)) WHERE estimate IS NOT NULL ORDER BY part, term;

CREATE VIEW scores AS
SELECT * FROM expand((
  SELECT part, unit, frailty_score(model, time, failed, features(second_batch), horizon => 365)
  FROM repairs JOIN models USING (part) GROUP BY part, unit));

-- Which engines are lemons?
SELECT unit, frailty, observed, expected, forecast, lower, upper
FROM scores WHERE part = 'valve seats' ORDER BY frailty DESC, unit LIMIT 3;

-- How many spares does the next year take?
SELECT part, count(*) AS units, sum(observed) AS so_far, sum(forecast) AS next_year FROM scores GROUP BY part ORDER BY part;
