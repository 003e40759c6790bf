"""What people ask of any solution: values, fluxes, flows, errors and files for ParaView."""
