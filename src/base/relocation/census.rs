//! How full each of the allocator's pages is, going by the blocks that can be moved.
//!
//! mimalloc cuts a page into blocks of one size. A wrong guess at its pages costs only efficiency.

use ahash::AHashMap;

const SMALL_PAGE_SHIFT: u32 = 16;
const SMALL_BLOCK_BYTES_MAX: usize = 10 << 10;
const MEDIUM_PAGE_SHIFT: u32 = 19;
const MEDIUM_BLOCK_BYTES_MAX: usize = 80 << 10;
/// Pages are listed by spans of 64 MiB.
const SPAN_PAGES: usize = 1024;

/// Four sizes of block to each doubling.
const CLASSES: usize = 4 * (MEDIUM_BLOCK_BYTES_MAX.ilog2() as usize + 1);
/// Pages are ranked in this many steps of fullness.
const RANKS: usize = 64;
/// The allocator does not refill a page from this rank on, so it is as good as full.
const FULL_RANK: usize = RANKS * 7 / 8;

#[derive(Clone, Copy, Default)]
struct Page {
    live_bytes: u32,
    block_bytes: u32,
    is_condemned: bool,
}

impl Page {
    fn class(self) -> usize {
        let last = self.block_bytes - 1;
        (4 * last.ilog2() + ((last >> (last.ilog2() - 2)) & 3)) as usize
    }

    fn bytes(self) -> usize {
        1 << page_shift(self.block_bytes as usize)
    }

    fn rank(self) -> usize {
        (self.live_bytes as usize * RANKS / self.bytes()).min(FULL_RANK)
    }
}

fn page_shift(block_bytes: usize) -> u32 {
    if block_bytes <= SMALL_BLOCK_BYTES_MAX { SMALL_PAGE_SHIFT } else { MEDIUM_PAGE_SHIFT }
}

/// The span, and the place in it, of a block's page.
fn locate(address: usize, block_bytes: usize) -> Option<(usize, usize)> {
    let shift = page_shift(block_bytes);
    let number = (address >> shift) << (shift - SMALL_PAGE_SHIFT);
    (block_bytes <= MEDIUM_BLOCK_BYTES_MAX).then_some((number / SPAN_PAGES, number % SPAN_PAGES))
}

#[derive(Default)]
pub struct Census {
    spans: AHashMap<usize, Vec<Page>>,
}

impl Census {
    pub fn count(&mut self, address: usize, block_bytes: usize) {
        let Some((span, index)) = locate(address, block_bytes) else { return };
        let new_span = || vec![Page::default(); SPAN_PAGES];
        let page = &mut self.spans.entry(span).or_insert_with(new_span)[index];
        page.block_bytes = block_bytes as u32;
        page.live_bytes = page.live_bytes.saturating_add(page.block_bytes);
    }

    pub fn is_condemned(&self, address: usize, block_bytes: usize) -> bool {
        locate(address, block_bytes)
            .and_then(|(span, index)| Some(self.spans.get(&span)?[index]))
            .is_some_and(|page| page.is_condemned && page.block_bytes as usize == block_bytes)
    }

    fn pages(&mut self) -> impl Iterator<Item = &mut Page> {
        self.spans.values_mut().flatten().filter(|page| page.live_bytes != 0)
    }

    /// Condemns the sparsest pages of each class, for as long as the holes in the others can take
    /// their blocks, and those are at most `moved_bytes_max` in all. Returns the pages' size.
    pub fn condemn(&mut self, mut moved_bytes_max: usize) -> usize {
        let mut counts = vec![[0_usize; FULL_RANK]; CLASSES];
        // For each class, the size of a page and the room in those that are not full.
        let mut room = [(0, 0); CLASSES];
        for page in self.pages().filter(|page| page.rank() < FULL_RANK) {
            counts[page.class()][page.rank()] += 1;
            let (page_bytes, hole_bytes) = &mut room[page.class()];
            *page_bytes = page.bytes();
            // The end of a page may be too short for a block.
            *hole_bytes +=
                (page.bytes() - page.live_bytes as usize).saturating_sub(page.block_bytes as usize);
        }
        let mut condemned_bytes = 0;
        for rank in 0..FULL_RANK {
            for (counts, (page_bytes, hole_bytes)) in counts.iter_mut().zip(&mut room) {
                if counts[rank] != 0 {
                    let live_bytes = *page_bytes * (rank + 1) / RANKS;
                    // A page that goes takes its own holes away, and fills others with the rest.
                    let most = (*hole_bytes / *page_bytes).min(moved_bytes_max / live_bytes);
                    counts[rank] = counts[rank].min(most);
                    *hole_bytes -= counts[rank] * *page_bytes;
                    moved_bytes_max -= counts[rank] * live_bytes;
                    condemned_bytes += counts[rank] * *page_bytes;
                }
            }
        }
        for page in self.pages().filter(|page| page.rank() < FULL_RANK) {
            let left = &mut counts[page.class()][page.rank()];
            page.is_condemned = *left > 0;
            *left = left.saturating_sub(1);
        }
        condemned_bytes
    }
}
