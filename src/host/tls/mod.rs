//! rustls configurations from the `tls-*` directives. Building one reads files.

mod suites;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{
    NoServerSessionStorage, ParsedCertificate, ServerSessionMemoryCache, WebPkiClientVerifier,
};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme};

use crate::config::{Config, ConfigError, TlsAuthClients};

/// What new connections are served with. CONFIG SET replaces it.
pub type LiveConfig = arc_swap::ArcSwapOption<rustls::ServerConfig>;

/// The cache is allocated whole, so `tls-session-cache-size` cannot be taken on trust.
const CACHED_SESSIONS_MAX: usize = 1 << 20;

/// Tries all the TLS that `config` turns on. Returns the server's side, if it has a `tls-port`.
pub fn check(config: &Config) -> Result<Option<Arc<ServerConfig>>, ConfigError> {
    if config.tls_replication {
        client_config(config)?;
    }
    (config.tls_port != 0).then(|| server_config(config)).transpose()
}

/// For the connections that arrive on `tls-port`.
pub fn server_config(config: &Config) -> Result<Arc<ServerConfig>, ConfigError> {
    let provider = suites::provider(config)?;
    let builder = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&suites::versions(config)?)
        .map_err(|error| ConfigError::new("tls-protocols", error))?;
    let builder = if config.tls_auth_clients == TlsAuthClients::No {
        builder.with_no_client_auth()
    } else {
        let roots = authorities(config)?.into();
        let mut verifier = WebPkiClientVerifier::builder_with_provider(roots, provider);
        if config.tls_auth_clients == TlsAuthClients::Optional {
            verifier = verifier.allow_unauthenticated();
        }
        let verifier =
            verifier.build().map_err(|error| ConfigError::new("tls-ca-cert-file", error));
        builder.with_client_cert_verifier(verifier?)
    };
    let (chain, key) = identity("tls", &config.tls_cert_file, &config.tls_key_file)?;
    let mut server = builder.with_single_cert(chain, key).map_err(unusable_pair("tls"))?;
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    server.session_storage = match config.tls_session_cache_size.min(CACHED_SESSIONS_MAX) {
        _ if !config.tls_session_caching => Arc::new(NoServerSessionStorage {}),
        0 => ServerSessionMemoryCache::new(CACHED_SESSIONS_MAX),
        size => ServerSessionMemoryCache::new(size),
    };
    Ok(Arc::new(server))
}

/// For a replica's connection to its primary.
pub fn client_config(config: &Config) -> Result<Arc<ClientConfig>, ConfigError> {
    let provider = suites::provider(config)?;
    let algorithms = provider.signature_verification_algorithms;
    let verifier = SignedByAuthority { roots: authorities(config)?, algorithms };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&suites::versions(config)?)
        .map_err(|error| ConfigError::new("tls-protocols", error))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let (stem, cert_file, key_file) = match config.tls_client_cert_file {
        Some(_) => ("tls-client", &config.tls_client_cert_file, &config.tls_client_key_file),
        None => ("tls", &config.tls_cert_file, &config.tls_key_file),
    };
    let (chain, key) = identity(stem, cert_file, key_file)?;
    Ok(Arc::new(builder.with_client_auth_cert(chain, key).map_err(unusable_pair(stem))?))
}

type Chain = Vec<CertificateDer<'static>>;

/// Reads the files of the directives `STEM-cert-file` and `STEM-key-file`.
fn identity(
    stem: &str,
    cert_file: &Option<PathBuf>,
    key_file: &Option<PathBuf>,
) -> Result<(Chain, PrivateKeyDer<'static>), ConfigError> {
    let (cert_name, key_name) = (format!("{stem}-cert-file"), format!("{stem}-key-file"));
    let missing = |name| ConfigError::new(name, "TLS is on, but this is not set");
    let chain = certificates(&cert_name, cert_file.as_ref().ok_or_else(|| missing(&cert_name))?)?;
    let key_file = key_file.as_ref().ok_or_else(|| missing(&key_name))?;
    let key = PrivateKeyDer::from_pem_file(key_file).map_err(|error| {
        let file = key_file.display();
        ConfigError::new(&key_name, format!("no unencrypted PEM key in {file}: {error}"))
    })?;
    Ok((chain, key))
}

fn unusable_pair(stem: &str) -> impl FnOnce(rustls::Error) -> ConfigError {
    move |error| {
        let cause = format!("must be an X.509 v3 certificate for {stem}-key-file: {error}");
        ConfigError::new(format!("{stem}-cert-file"), cause)
    }
}

fn certificates(directive: &str, path: &Path) -> Result<Chain, ConfigError> {
    let fail = |cause| ConfigError::new(directive, format!("{}: {cause}", path.display()));
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Chain, _>>) {
        Ok(chain) if chain.is_empty() => Err(fail("no PEM certificate in it".into())),
        chain => chain.map_err(|error| fail(error.to_string())),
    }
}

fn authorities(config: &Config) -> Result<RootCertStore, ConfigError> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = &config.tls_ca_cert_file {
        roots.add_parsable_certificates(certificates("tls-ca-cert-file", path)?);
    }
    if let Some(path) = &config.tls_ca_cert_dir {
        let entries = path.read_dir().map_err(|error| {
            ConfigError::new("tls-ca-cert-dir", format!("{}: {error}", path.display()))
        })?;
        for path in entries.flatten().map(|entry| entry.path()).filter(|path| is_hash_link(path)) {
            roots.add_parsable_certificates(certificates("tls-ca-cert-dir", &path)?);
        }
    }
    if roots.is_empty() {
        let cause = "tls-auth-clients and tls-replication need an authority here, \
                     or in a tls-ca-cert-dir prepared with `openssl rehash`";
        return Err(ConfigError::new("tls-ca-cert-file", cause));
    }
    Ok(roots)
}

/// OpenSSL trusts only the files named like `5ed36f99.0`; trusting the others would let more in.
fn is_hash_link(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.split_once('.').is_some_and(|(hash, serial)| {
        hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && serial.parse::<u32>().is_ok()
    })
}

/// Checks a primary's chain but, like Redis, not its name: Sentinel hands out bare addresses.
#[derive(Debug)]
struct SignedByAuthority {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for SignedByAuthority {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(certificate)?,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
