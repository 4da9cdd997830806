def pytest_addoption(parser):
    parser.addoption("--record", action="store_true", help="store this processor's ratios in bench/gate.json")
