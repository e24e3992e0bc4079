//! The RDB format. A codec: it knows nothing of files or the server.
