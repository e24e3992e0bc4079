//! Extended-precision arithmetic.
