/// A command makes a few small allocations for each file, and the system's allocator spends a
/// quarter of a `status` on them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    annexlog::run_command_line()
}
