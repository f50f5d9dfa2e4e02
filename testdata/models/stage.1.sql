-- Fitted on the causal states of the reference case, whose lost days it must give.
SELECT max(abs(forecast.mean / chained - 1)) < 1e-7 AND count(forecast.mean) = 67 AS ok
FROM (
  SELECT life, rul_stage($model, time, causal_state, only_last => true) OVER (PARTITION BY life ORDER BY time) AS forecast
  FROM 'testdata/cases/states/rows_expected.parquet'
) JOIN 'testdata/cases/states/stopped_expected.parquet' USING (life)
WHERE assessment = 'discrete_causal' AND fit = 'censored';
