# electron-builder runs this in the Windows uninstaller, after killing the app and before deleting its files.
!macro customUnInstall
  ExecWait '"$INSTDIR\${APP_EXECUTABLE_FILENAME}" --restore-proxy'
  ${ifNot} ${isUpdated}
    # The app itself wrote these: its start at login, and its claim to plait:// links.
    DeleteRegValue HKCU "Software\Microsoft\Windows\CurrentVersion\Run" "${APP_ID}"
    DeleteRegKey HKCU "Software\Classes\plait"
  ${endIf}
!macroend
