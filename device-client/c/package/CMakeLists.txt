# This folder as a component of ESP-IDF, for its RISC-V chips.
idf_component_register(INCLUDE_DIRS src)
add_prebuilt_library(shv_library "${CMAKE_CURRENT_LIST_DIR}/lib/rv32imc/libshv.a" PRIV_REQUIRES main)
target_link_libraries(${COMPONENT_LIB} INTERFACE shv_library)
