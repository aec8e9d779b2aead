//! Clusters whose store is slow, busy or failing. Time is simulated, so the waits are exact.

mod busy;
mod clocks;
mod entries;
mod long_list;
mod news;
mod overload;
mod simulation;
mod site;
mod store;
