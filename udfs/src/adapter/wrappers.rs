//! Two functions that mark a trailing argument by its type: `options`, which users write or the
//! sugar pass adds, and `fleetlife_window_keys`, which the binder adds.

use std::sync::Arc;

use datafusion::arrow::array::StructArray;
use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

pub const OPTIONS: &str = "options";
pub const WINDOW_KEYS: &str = "fleetlife_window_keys";

/// Wraps a struct in another whose only field has the wrapper's name.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Wrapper {
    name: &'static str,
    signature: Signature,
}

fn wrapper(name: &'static str) -> Arc<ScalarUDF> {
    Arc::new(Wrapper { name, signature: Signature::any(1, Volatility::Immutable) }.into())
}

pub fn options() -> Arc<ScalarUDF> {
    wrapper(OPTIONS)
}

pub fn window_keys() -> Arc<ScalarUDF> {
    wrapper(WINDOW_KEYS)
}

/// The fields inside, if this is the type that the wrapper `name` returns.
pub fn wrapped<'a>(name: &str, found: &'a DataType) -> Option<&'a Fields> {
    let DataType::Struct(outer) = found else { return None };
    match &outer[..] {
        [only] if only.name() == name => match only.data_type() {
            DataType::Struct(inner) => Some(inner),
            _ => None,
        },
        _ => None,
    }
}

impl Wrapper {
    fn fields(&self, inner: &DataType) -> Fields {
        vec![Field::new(self.name, inner.clone(), true)].into()
    }
}

impl ScalarUDFImpl for Wrapper {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arg_types: &[DataType]) -> Result<DataType> {
        match arg_types {
            [inner @ DataType::Struct(_)] => Ok(DataType::Struct(self.fields(inner))),
            _ => plan_err!("{0} takes one struct, as in {0}(struct(0.5 AS l2_latent))", self.name),
        }
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let inner = args.args[0].to_array(args.number_rows)?;
        let outer = StructArray::try_new(self.fields(inner.data_type()), vec![inner], None)?;
        Ok(ColumnarValue::Array(Arc::new(outer)))
    }
}
