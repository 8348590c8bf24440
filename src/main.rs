fn main() -> std::process::ExitCode {
    annexlog::run_command_line()
}
