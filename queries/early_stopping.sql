-- The early-stopping study of Herp, Pedersen and Nadimi, on a simulated fleet of 132 turbines with
-- damaged main bearings: 35 ran to failure, 67 were stopped early and 30 still run. How many days
-- did the stops cost? docs/methods/early-stopping.md says when each estimate misleads.
--
--   fleetlife -f queries/early_stopping.sql

-- Try stops => 'random' and 'foresight' too. No estimate reads a true_* column.
CREATE TABLE daily AS
SELECT *, health_state(signal) OVER (PARTITION BY life ORDER BY time) AS state
FROM simulate('stage', lives => 132, stops => 'symptom', seed => 0);

CREATE TABLE turbines AS
SELECT life, outcome, max(time) AS days, min(time) FILTER (WHERE warning) AS warned_on, min(true_remaining) AS truth
FROM daily GROUP BY life, outcome;

-- From detection to the warning, the alarm (the failure) and the stop. Other endings censor.
WITH spells AS (
            SELECT 'warning' AS event, coalesce(warned_on, days) AS days, warned_on IS NOT NULL AS seen FROM turbines
  UNION ALL SELECT 'alarm', days, outcome = 'failed' FROM turbines
  UNION ALL SELECT 'stop', days, outcome = 'stopped' FROM turbines
),
fits AS (SELECT event, weibull_fit(days, seen) AS model FROM spells GROUP BY event),
curves AS (SELECT * FROM expand((SELECT event, kaplan_meier(days, seen) FROM spells GROUP BY event)))
SELECT event, model_info(model).failures AS events, model_param(model, 'shape') AS shape, model_param(model, 'scale') AS scale,
       rul_weibull(model, 0).median AS weibull_median, kaplan_meier_median
FROM fits LEFT JOIN (SELECT event, min(time) AS kaplan_meier_median FROM curves WHERE survival <= 0.5 GROUP BY event) USING (event)
ORDER BY event;

-- Each model is fitted twice: to all lives with censoring, and to the failed lives alone.
CREATE VIEW training AS
          SELECT 'all lives' AS fit, * FROM daily
UNION ALL SELECT 'failed lives', * FROM daily WHERE outcome = 'failed';

CREATE TABLE models AS
SELECT fit, weibull_fit(time, failed) FILTER (WHERE time = days) AS initial,
       stage_fit(life, time, failed, state) AS discrete,
       lstm_fit(life, time, failed, features(signal, state), window => 7, epochs => 4) AS continuous
FROM training JOIN turbines USING (life) GROUP BY fit;

CREATE TABLE lost_days AS
WITH scored AS (
  SELECT fit, life, time, days, truth, initial, discrete,
         rul_stage(discrete, time, state, only_last => true) OVER w AS chained,
         rul_stage(discrete, time, state, only_last => true, method => 'direct') OVER w AS direct,
         rul_lstm(continuous, features(signal, state)) OVER w AS network
  FROM daily JOIN turbines USING (life), models WHERE daily.outcome = 'stopped'
  WINDOW w AS (PARTITION BY fit, life ORDER BY time)
),
stops AS (SELECT *, avg(network.mean - (days - time)) OVER (PARTITION BY fit, life) AS gap FROM scored)
SELECT fit, life, days AS stopped_on, truth,
       stop_mismatch(initial, days) OVER (PARTITION BY fit) AS initial_delta,
       rul_weibull(initial, days).mean AS initial_mean,
       stop_mismatch(discrete, chained.state_age, chained.state) OVER (PARTITION BY fit) AS discrete_delta,
       direct.mean AS discrete_direct, chained.mean AS discrete_chained,
       gap AS continuous_delta, network.mean AS continuous_mean
FROM stops WHERE time = days;

-- Lost days of each stopped turbine.
SELECT * FROM lost_days ORDER BY life, fit;

-- Lost days of the fleet, and how far each estimate is from the truth of a single turbine.
SELECT estimate, fit, count(lost) AS turbines, avg(lost) AS mean_days, avg(truth) AS true_mean_days,
       sum(lost) AS total_days, sum(truth) AS true_total_days, avg(abs(lost - truth)) AS error_per_turbine
FROM (
  SELECT fit, truth, unnest(range(7)) AS place,
         unnest(['initial delta', 'initial mean', 'discrete delta', 'discrete direct', 'discrete chained',
                 'continuous delta', 'continuous mean']) AS estimate,
         unnest([initial_delta, initial_mean, discrete_delta, discrete_direct, discrete_chained,
                 continuous_delta, continuous_mean]) AS lost
  FROM lost_days
)
GROUP BY place, estimate, fit ORDER BY place, fit;
