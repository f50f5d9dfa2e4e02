//! Damages a model's JSON in one place.

use fleetlife_models::simulate::Rng;
use rand::RngExt;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

/// The JSON pointer of every part. Of a long list only the ends count.
fn places(value: &Value, at: String, found: &mut Vec<String>) {
    match value {
        Value::Object(fields) => {
            fields.iter().for_each(|(name, part)| places(part, format!("{at}/{name}"), found))
        }
        Value::Array(items) if !items.is_empty() => {
            [0, items.len() - 1]
                .into_iter()
                .for_each(|place| places(&items[place], format!("{at}/{place}"), found));
        }
        _ => {}
    }
    found.push(at);
}

/// The text, and what was done to it.
pub fn damaged(model: &str, rng: &mut Rng) -> (String, String) {
    if rng.random_ratio(1, 20) {
        let end = model.floor_char_boundary(rng.random_range(0..model.len()));
        return (model[..end].to_owned(), format!("cut at {end}"));
    }
    let (mut value, mut found): (Value, _) = (serde_json::from_str(model).unwrap(), Vec::new());
    let part = if rng.random_ratio(1, 5) { "/report" } else { "/parameters" };
    places(value.pointer(part).unwrap(), part.to_owned(), &mut found);
    let place = found.choose(rng).unwrap();
    let target = value.pointer_mut(place).unwrap();
    let odd =
        json!([0, -1, 1e308, -1e308, 1e-320, 4_000_000_000_u64, u64::MAX, null, "inf", "-inf", [], 0.5]);
    match target {
        Value::Array(items) if rng.random_ratio(1, 3) => drop(items.pop()),
        Value::Array(items) if rng.random() => items.extend(items.first().cloned()),
        Value::Array(items) if rng.random() => items.reverse(),
        Value::Array(items) => items.clear(),
        _ => target.clone_from(odd.as_array().unwrap().choose(rng).unwrap()),
    }
    let how = format!("{place} = {:.80}", target.to_string());
    (value.to_string(), how)
}
