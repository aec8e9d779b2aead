//! Going on after the store has lost its latest writes.
//!
//! The copy has all that was lost, and lacks only what has been written since. So the node goes back
//! to a page that is as it remembers, and reads on from there. It reads the earlier pages again in
//! the background, while requests go on.

use futures_util::future::try_join_all;

use super::entry::Entry;
use super::log::{Head, Page};
use super::reader::{PARALLEL_READS, Reader};
use crate::Result;

impl Reader {
    /// A late page that the log and the copy still have in common, with its entries.
    pub(super) async fn common_page(&self, head: &Head) -> Result<Option<(u64, Vec<Entry>)>> {
        // Each try goes twice as far back as the one before.
        let numbers: Vec<u64> = {
            let copy = self.copy.read();
            let end = head.next_page.min(copy.cursor.page).max(head.first_page);
            let known = copy.pages.range(head.first_page..end).rev().map(|(&number, _)| number);
            let tries = known.zip(1_usize..).filter(|(_, back)| back.is_power_of_two());
            tries.map(|(number, _)| number).collect()
        };
        let reads = numbers.iter().map(|&number| self.log.page(&head.epoch, number));
        let pages = try_join_all(reads).await?;
        let copy = self.copy.read();
        Ok(numbers.into_iter().zip(pages).find_map(|(number, page)| match page {
            Page::Found(entries) if copy.remembers(number, &entries) => Some((number, entries)),
            _ => None,
        }))
    }

    /// Reads a few of the pages from before a rewind again, and says whether there were any.
    pub(super) async fn check_earlier_pages(&self) -> Result<bool> {
        let (epoch, unchecked) = {
            let copy = self.copy.read();
            (copy.cursor.epoch.clone(), copy.unchecked.clone())
        };
        let numbers = unchecked.clone().take(PARALLEL_READS);
        let pages = try_join_all(numbers.map(|number| self.log.page(&epoch, number))).await?;
        let mut copy = self.copy.write();
        // Otherwise the copy has gone back again meanwhile.
        if (&copy.cursor.epoch, &copy.unchecked) == (&epoch, &unchecked) {
            pages.into_iter().for_each(|page| copy.check_page(page, self.now()));
        }
        Ok(!unchecked.is_empty())
    }
}
