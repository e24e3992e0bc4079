//! The server on a production host: sockets, TLS, logs, service managers and limits.

mod exporter;
mod limits;
mod passing_errors;
mod process;
mod sockets;
mod task_limit;
mod tls;
