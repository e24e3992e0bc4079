//! Protocol versions and cipher suites, chosen in OpenSSL's words.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, cipher_suite::*};
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

use crate::config::{Config, ConfigError};

/// A suite, its OpenSSL name, and the OpenSSL groups that set it apart from the others.
type Suite = (SupportedCipherSuite, &'static str, &'static str);

#[rustfmt::skip]
static SUITES_13: [Suite; 3] = [
    (TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384", ""),
    (TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256", ""),
    (TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256", ""),
];

#[rustfmt::skip]
static SUITES_12: [Suite; 6] = [
    (TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384", "ECDSA aECDSA AES AESGCM AES256"),
    (TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384", "aRSA AES AESGCM AES256"),
    (TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256", "ECDSA aECDSA AES AESGCM AES128"),
    (TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256", "aRSA AES AESGCM AES128"),
    (TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305", "ECDSA aECDSA CHACHA20"),
    (TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305", "aRSA CHACHA20"),
];

const GROUPS_OF_ALL: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";

pub fn provider(config: &Config) -> Result<Arc<CryptoProvider>, ConfigError> {
    let cipher_suites = [
        select("tls-ciphersuites", config.tls_ciphersuites.as_deref(), &SUITES_13)?,
        select("tls-ciphers", config.tls_ciphers.as_deref(), &SUITES_12)?,
    ];
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds far faster")]
    let base = ring::default_provider();
    Ok(Arc::new(CryptoProvider { cipher_suites: cipher_suites.concat(), ..base }))
}

/// As in OpenSSL, a word that names nothing we have selects nothing.
fn select(
    directive: &str,
    list: Option<&str>,
    suites: &[Suite],
) -> Result<Vec<SupportedCipherSuite>, ConfigError> {
    let (mut chosen, mut banned) = (Vec::new(), Vec::new());
    for word in list.unwrap_or("ALL").split([':', ',', ' ']).filter(|word| !word.is_empty()) {
        let parts = word.trim_start_matches(['!', '-', '+']).split('+');
        for (suite, name, groups) in suites {
            let labels = groups.split(' ').chain(GROUPS_OF_ALL.split(' ')).chain([*name]);
            if !parts.clone().all(|part| labels.clone().any(|label| label == part)) {
                continue;
            }
            match word.as_bytes()[0] {
                b'!' => banned.push(*suite),
                b'-' => chosen.retain(|other| other != suite),
                b'+' => chosen.sort_by_key(|other| other == suite),
                _ if chosen.contains(suite) => {}
                _ => chosen.push(*suite),
            }
        }
    }
    chosen.retain(|suite| !banned.contains(suite));
    if chosen.is_empty() {
        let names: Vec<_> = suites.iter().map(|suite| suite.1).collect();
        return Err(ConfigError::new(directive, format!("must allow one of {}", names.join(":"))));
    }
    Ok(chosen)
}

pub fn versions(config: &Config) -> Result<Vec<&'static SupportedProtocolVersion>, ConfigError> {
    let invalid = || ConfigError::new("tls-protocols", "must be TLSv1.2, TLSv1.3 or both");
    let mut versions = Vec::new();
    for word in config.tls_protocols.as_deref().unwrap_or("TLSv1.2 TLSv1.3").split_whitespace() {
        match &*word.to_ascii_lowercase() {
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            "tlsv1" | "tlsv1.1" => log::warn!("{word} in tls-protocols is ignored: it is unsafe"),
            _ => return Err(invalid()),
        }
    }
    if versions.is_empty() { Err(invalid()) } else { Ok(versions) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_openssl_cipher_lists() {
        let chosen = |list| select("tls-ciphers", Some(list), &SUITES_12).ok();
        assert_eq!(chosen("DEFAULT:!MEDIUM:!aNULL").unwrap().len(), 6);
        assert_eq!(
            chosen("!AES128:EECDH+aRSA:+AES").unwrap(),
            [TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384]
        );
        assert_eq!(chosen("RC4-MD5:HIGH:-ALL"), None);
    }
}
