//! JSON for whole rows, and for the structs and lists in a CSV.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array, LargeStringBuilder, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, FieldRef, Float64Type};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::{
    Encoder, EncoderFactory, EncoderOptions, LineDelimited, NullableEncoder, make_encoder,
};

/// JSON has no infinity, and Arrow would write one as null. These are written "inf", "-inf" and "NaN".
#[derive(Debug)]
struct NonFinite;

struct Floats(Float64Array);

impl Encoder for Floats {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let value = self.0.value(row);
        out.extend(if value.is_finite() { format!("{value:?}") } else { format!("\"{value}\"") }.bytes());
    }
}

impl EncoderFactory for NonFinite {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        if !array.data_type().is_floating() {
            return Ok(None);
        }
        let floats = cast(array, &DataType::Float64)?.as_primitive::<Float64Type>().clone();
        let is_special = floats.iter().flatten().any(|value| !value.is_finite());
        Ok(is_special.then(|| NullableEncoder::new(Box::new(Floats(floats)), array.nulls().cloned())))
    }
}

pub fn lines(batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
    let builder = WriterBuilder::new().with_explicit_nulls(true).with_encoder_factory(Arc::new(NonFinite));
    let mut writer = builder.build::<_, LineDelimited>(Vec::new());
    writer.write(batch)?;
    writer.finish()?;
    Ok(writer.into_inner())
}

/// Turns each struct, list and map column into JSON text.
pub fn flatten(batch: &RecordBatch) -> Result<RecordBatch, ArrowError> {
    let options =
        EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(NonFinite));
    let flat = |(field, column): (&FieldRef, &ArrayRef)| -> Result<(String, ArrayRef), ArrowError> {
        if !field.data_type().is_nested() {
            return Ok((field.name().clone(), Arc::clone(column)));
        }
        let (mut encoder, mut texts, mut text) =
            (make_encoder(field, column, &options)?, LargeStringBuilder::new(), Vec::new());
        for row in 0..column.len() {
            text.clear();
            let present = (!encoder.is_null(row)).then(|| encoder.encode(row, &mut text));
            texts.append_option(present.map(|()| String::from_utf8_lossy(&text)));
        }
        Ok((field.name().clone(), Arc::new(texts.finish())))
    };
    RecordBatch::try_from_iter(
        batch.schema_ref().fields().iter().zip(batch.columns()).map(flat).collect::<Result<Vec<_>, _>>()?,
    )
}
