"""MATPOWER cases: .m scripts, .mat files and the struct that both hold."""
