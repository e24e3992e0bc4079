pub use crate::script::Scripts;
