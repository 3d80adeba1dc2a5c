# Turns the tables into C. The library's sources wait for the target tdxsim_abi.
add_custom_target(tdxsim_abi)
set(TDXSIM_ABI_SOURCES "" PARENT_SCOPE)
