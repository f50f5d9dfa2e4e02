-- The turbofan costs again, with the settings chosen by cross-validation inside each fold's training
-- engines. Data: NASA's C-MAPSS FD001 (Saxena, Goebel, Simon and Eklund, 2008), as means of three cycles.
--
--   fleetlife -d cmapss -f queries/lshm_turbofan_tuned.sql

CREATE TABLE readings AS
SELECT life, time, failed, unnest(range(14)) AS sensor,
       unnest([s2, s3, s4, s7, s8, s9, s11, s12, s13, s14, s15, s17, s20, s21]) AS value
FROM fd001_blocks;

-- Exponential smoothing from the first value, as a running sum; and each sensor's running mean,
-- frozen at cycle 30, which is the engine's own normal level. Neither reads a later row.
CREATE TABLE smoothed AS
SELECT weight, life, time, failed, array_agg(smooth ORDER BY sensor) AS sensors, array_agg(normal ORDER BY sensor) AS normals
FROM (
  SELECT weight, life, time, failed, sensor,
         CASE WHEN weight = 1 THEN value
              ELSE sum(value * CASE time WHEN 1 THEN 1 ELSE weight END / power(decay, time)) OVER w * power(decay, time)
         END AS smooth,
         avg(CASE WHEN time <= 10 THEN value END) OVER w AS normal
  FROM readings, (SELECT weight, nullif(1 - weight, 0) AS decay FROM (VALUES (1.0), (0.6), (0.3)) AS v(weight))
  WINDOW w AS (PARTITION BY weight, life, sensor ORDER BY time)
)
GROUP BY weight, life, time, failed;

CREATE TABLE inputs AS
SELECT weight, false AS adds_normal, life, time, failed, sensors AS x FROM smoothed
UNION ALL
SELECT weight, true, life, time, failed, array_concat(sensors, normals) FROM smoothed;

-- 24 settings, each with 15 splits. A split leaves out folds a and b: two for choosing, or one for the final fit.
CREATE TABLE trials AS
SELECT dense_rank() OVER (ORDER BY terms, ridge DESC, weight DESC, adds_normal) AS setting, *
FROM (VALUES ('latent'), ('transient')) AS t(terms), (VALUES (0.1), (0.01)) AS r(ridge),
     (SELECT DISTINCT weight, adds_normal FROM inputs), range(5) AS first(a), range(5) AS second(b)
WHERE a <= b;

CREATE TABLE models AS
SELECT setting, a, b, weight, adds_normal,
       lshm_fit(life, time, failed, x, terms => terms, l2_latent => ridge, l2_transient => ridge) AS model
FROM trials JOIN inputs USING (weight, adds_normal)
WHERE life % 5 <> a AND life % 5 <> b
GROUP BY setting, a, b, weight, adds_normal;

CREATE TABLE scores AS
SELECT setting, a, b, life % 5 AS fold, life, time, failed,
       lshm_hazard(model, x) OVER (PARTITION BY setting, a, b, life ORDER BY time) AS score
FROM models JOIN inputs USING (weight, adds_normal);

CREATE TABLE thresholds AS
SELECT setting, a, b, unnest([1, 5, 10]) AS late, unnest(alarms) AS alarm
FROM (
  SELECT setting, a, b, [warning_fit(life, time, failed, score, lead => 5),
                         warning_fit(life, time, failed, score, lead => 5, late_cost => 5),
                         warning_fit(life, time, failed, score, lead => 5, late_cost => 10)] AS alarms
  FROM scores WHERE fold <> a AND fold <> b GROUP BY setting, a, b
);

-- The cost on `fold` of a model that saw neither it nor `other`.
CREATE TABLE costs AS
SELECT setting, late, fold, a + b - fold AS other,
       warning_cost(life, time, failed, score, threshold, lead => 5, late_cost => late).total AS cost
FROM (SELECT setting, a, b, late, model_param(alarm, 'threshold') AS threshold FROM thresholds) AS chosen
JOIN (SELECT * FROM scores WHERE fold = a OR fold = b) AS held_out USING (setting, a, b)
GROUP BY setting, late, fold, a, b;

-- For each test fold, the setting of least cost on the four other folds, from fits that never saw it.
WITH chosen AS (
  SELECT other AS fold, late, setting, row_number() OVER (PARTITION BY other, late ORDER BY sum(cost), setting) AS place
  FROM costs WHERE fold <> other GROUP BY other, late, setting
)
SELECT late AS late_cost, avg(cost) AS cost
FROM chosen JOIN costs USING (fold, late, setting)
WHERE place = 1 AND costs.fold = other
GROUP BY late ORDER BY late;
