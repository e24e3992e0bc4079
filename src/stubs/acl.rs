pub use crate::acl::{Acl, User, authenticate, check};
