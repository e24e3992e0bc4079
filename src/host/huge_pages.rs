//! Whether the allocator's requests for transparent huge pages should stand.

use crate::config::HugePages;

/// The smallest free block, as a power of two of pages, that a balloon device is told of.
/// While no device has asked, the kernel shows -1 here, or 11 before Linux 6.2.
const REPORTING_ORDER: &str = "/sys/module/page_reporting/parameters/page_reporting_order";

/// Huge pages save TLB misses and faults. But a hypervisor that is told of free memory takes it
/// back in blocks of just that size, and each one then stalls its thread for milliseconds.
pub fn choose(setting: HugePages) {
    let is_reported =
        || std::fs::read_to_string(REPORTING_ORDER).is_ok_and(|order| is_reporting(&order));
    match setting {
        HugePages::No => {}
        HugePages::Auto if is_reported() => log::info!(
            "Huge pages are off, since the hypervisor takes free ones back. See 'huge-pages'."
        ),
        HugePages::Auto | HugePages::Yes => return,
    }
    if let Err(error) = rustix::thread::disable_transparent_huge_pages(true) {
        log::warn!("huge-pages is ignored: {error}");
    }
}

fn is_reporting(order: &str) -> bool {
    order.trim().parse::<u8>().is_ok_and(|order| order <= 10)
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_unset_order_is_not_reporting() {
        assert_eq!(
            ["9\n", "0\n", "-1\n", "11\n"].map(super::is_reporting),
            [true, true, false, false]
        );
    }
}
