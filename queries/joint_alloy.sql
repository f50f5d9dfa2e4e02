-- Fatigue cracks in 21 specimens of Alloy-A (Meeker and Escobar, 1998). A specimen fails when its crack
-- reaches 1.6 inches, as 12 do. Each is forecast by models that are fitted to the other 20.
--
--   fleetlife -t alloya=textbook/alloya.csv -f queries/joint_alloy.sql

-- The failure is placed between the two readings that straddle it, and has no reading of its own.
CREATE TABLE history AS
SELECT specimen, inches >= 1.6 AS failed, CASE WHEN inches < 1.6 THEN inches END AS crack,
       CASE WHEN inches < 1.6 THEN kilocycles ELSE kilocycles - 10 * (inches - 1.6) / (inches - earlier) END AS kilocycles
FROM (SELECT specimen, inches, round(1000 * megacycles) AS kilocycles,
             lag(inches) OVER (PARTITION BY specimen ORDER BY megacycles) AS earlier
      FROM alloya);

CREATE TABLE lives AS SELECT specimen, max(kilocycles) AS duration, bool_or(failed) AS failed FROM history GROUP BY specimen;

-- All cracks start at 0.9 inches, so the starting level cannot have a coefficient of its own: tied => true.
-- Age adds nothing to the crack's length, so the baseline is one constant piece.
CREATE TABLE models AS
SELECT held_out, joint, weibull
FROM (SELECT l.specimen AS held_out, joint_fit(h.specimen, kilocycles, h.failed, crack, powers => [1, 3], tied => true, pieces => 1) AS joint
      FROM history h JOIN lives l ON l.failed AND l.specimen <> h.specimen GROUP BY 1) AS j
JOIN (SELECT l.specimen AS held_out, weibull_fit(o.duration, o.failed) AS weibull
      FROM lives o JOIN lives l ON l.failed AND l.specimen <> o.specimen GROUP BY 1) AS w USING (held_out);

CREATE TABLE forecasts AS
SELECT * FROM (
  SELECT kilocycles, duration - kilocycles AS actual, rul_weibull(weibull, kilocycles) AS weibull,
         rul_joint(joint, kilocycles, crack) OVER (PARTITION BY held_out ORDER BY kilocycles) AS joint
  FROM history JOIN lives USING (specimen) JOIN models ON held_out = history.specimen
) WHERE kilocycles IN (20, 40, 60, 80);

SELECT kilocycles, count(*) AS specimens,
       rul_metrics(weibull, actual).rmse AS weibull_rmse, rul_metrics(joint, actual).rmse AS joint_rmse,
       rul_metrics(weibull, actual).coverage AS weibull_coverage, rul_metrics(joint, actual).coverage AS joint_coverage
FROM forecasts GROUP BY kilocycles ORDER BY kilocycles;
