"""Files that hold named arrays: NumPy's, MATLAB's, torch's and HDF5."""
