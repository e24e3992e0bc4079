//! `ringkeep backup`: a verified copy of a running server's data.

mod retention;
