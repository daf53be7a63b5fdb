"""How much does a loop take before it fails?"""
