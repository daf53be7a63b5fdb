"""Does any start falsify uniform global asymptotic stability?"""
