fn main() -> std::process::ExitCode {
    ringkeep::main()
}
