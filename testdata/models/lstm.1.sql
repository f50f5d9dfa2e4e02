-- The expected means are those of a plain NumPy LSTM with these weights, on a short and a full window.
SELECT max(abs(forecast.mean - expected)) < 0.01 AND count(forecast.mean) = 2 AS ok
FROM (
  SELECT time, rul_lstm($model, features(signal => 1 + time / 8.0)) OVER (ORDER BY time) AS forecast
  FROM range(1, 21) AS r(time)
) JOIN (VALUES (5, 79.4747), (20, 38.2036)) AS e(time, expected) USING (time);
