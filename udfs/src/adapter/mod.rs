//! The three adapters that turn a declaration into a DataFusion function, and what they share.
//!
//! A call's argument types give a [`layout::Layout`]. `intake` converts and checks each batch by it.
//! The aggregate adapter buffers the rows and sorts each group; all three then hand a [`Call`] to
//! the function's body and build its [`Output`].

pub mod aggregate;
mod binder;
mod buffer;
mod call;
pub mod convert;
mod fold;
mod forecast;
mod group;
mod intake;
mod keys;
mod layout;
mod memory;
mod output;
mod runner;
pub mod scalar;
pub mod window;
mod wrappers;

use datafusion::error::Result;
use datafusion::execution::{FunctionRegistry, SessionState};

pub use aggregate::Evaluated;
pub use binder::{Binder, constant};
pub use call::Call;
pub use memory::limit_memory;
pub use output::Output;
pub(crate) use output::{record, table};
pub use runner::{Runner, blocking};

use crate::declare::Class;

pub fn register(state: &mut SessionState) -> Result<()> {
    state.register_udf(wrappers::options())?;
    state.register_udf(wrappers::window_keys())?;
    for function in crate::functions::all() {
        let runner = Runner::new(function, None);
        match function.class {
            Class::Aggregate => drop(state.register_udaf(aggregate::udf(runner, Evaluated::Repeatedly))?),
            Class::Window => drop(state.register_udwf(window::udf(runner))?),
            Class::Scalar => drop(state.register_udf(scalar::udf(runner))?),
        }
    }
    Ok(())
}
