-- Fitted on the reference case, whose mean remaining life it must give for live unit 0 at age 24.
SELECT abs(max(f.mean) / 14.718129823901668 - 1) < 1e-4 AS ok
FROM (
  SELECT rul_joint($model, time, signal, features(w), only_last => true) OVER (ORDER BY time) AS f
  FROM 'testdata/cases/joint/live.parquet' WHERE life = 0 AND time <= 24
);
