-- Fitted on the reference case of decisions, with lead 2.
SELECT model_param($model, 'threshold') = 3.5 AND model_param($model, 'cost') = 4 AS ok;
