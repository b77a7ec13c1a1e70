# find_package(shv) gives the target shv::shv. It asks the compiler for which core and float ABI
# CMAKE_C_FLAGS build. Where the flags are set in another way, set SHV_CORE to a folder of lib/.

get_filename_component(shv_root "${CMAKE_CURRENT_LIST_DIR}/.." ABSOLUTE)

if(NOT SHV_CORE)
    separate_arguments(shv_flags NATIVE_COMMAND "${CMAKE_C_FLAGS}")
    execute_process(COMMAND "${CMAKE_C_COMPILER}" ${shv_flags} -ffreestanding -dM -E "${shv_root}/src/shv.h" OUTPUT_VARIABLE shv_macros)
    if(shv_macros MATCHES "__ARM_ARCH_(6M|8M_BASE)__")
        set(SHV_CORE cortex-m0)
    elseif(shv_macros MATCHES "__ARM_ARCH_7M__")
        set(SHV_CORE cortex-m3)
    elseif(shv_macros MATCHES "__ARM_ARCH_7EM__")
        set(SHV_CORE cortex-m4)
    elseif(shv_macros MATCHES "__ARM_ARCH_8M_MAIN__")
        set(SHV_CORE cortex-m33)
    elseif(shv_macros MATCHES "__riscv_xlen 32")
        set(SHV_CORE rv32imc)
    elseif(NOT CMAKE_CROSSCOMPILING)
        set(SHV_CORE host)
    endif()
    if(shv_macros MATCHES "__ARM_PCS_VFP" AND SHV_CORE MATCHES "^cortex")
        string(APPEND SHV_CORE f)
    endif()
endif()

if(NOT EXISTS "${shv_root}/lib/${SHV_CORE}/libshv.a")
    file(GLOB shv_cores RELATIVE "${shv_root}/lib" "${shv_root}/lib/*")
    message(FATAL_ERROR "shv has no library for the core '${SHV_CORE}'. Put -mcpu into CMAKE_C_FLAGS, or set SHV_CORE to one of: ${shv_cores}")
endif()

if(NOT TARGET shv::shv)
    add_library(shv::shv STATIC IMPORTED GLOBAL)
    # The library is one object, so only this option leaves out the parts that are not used.
    set_target_properties(shv::shv PROPERTIES
        IMPORTED_LOCATION "${shv_root}/lib/${SHV_CORE}/libshv.a"
        INTERFACE_INCLUDE_DIRECTORIES "${shv_root}/src"
        INTERFACE_LINK_OPTIONS "LINKER:--gc-sections")
endif()
